# A rod whose right end sits on a heater with a temperature of its own: a PDE coupled to an ODE.
param growth = 11
param inertia = 0.5
param R = 1e-3
param T = 20

domain z in [0, 1]

state x(z)
state heater
input power
disturbance w once

diff(x, t) = diff(x, z, 2) + growth * x + 50 * exp(-((z - 0.4) / 0.1)^2) * w
inertia * diff(heater, t) = power - diff(x, z)(1)
boundary at z = 0: x = 0
boundary at z = 1: x = heater

step 0.02
horizon T
minimize h2(x)^2 + R * h2(power)^2
