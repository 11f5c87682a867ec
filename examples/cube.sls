# A block that makes its own heat and loses it through all six faces.
param growth = 8
param loss = 1
param R = 1e-4
param T = 10

domain z in [0, 1]^3
def spot(s) = exp(-(norm(s) / 0.2)^2)

sites coolers = grid(2, 2, 2)
sites sparks = [(0.4, 0.55, 0.5)]

state x(z)
input u at coolers
disturbance w at sparks once

diff(x, t) = laplacian(x) + growth * x +
             sum(spot(z - c) * u[c] for c in coolers) +
             sum(100 * spot(z - c) * w[c] for c in sparks)
boundary: diff(x, normal) = -loss * x

step 0.02
horizon T
minimize h2(x)^2 + R * h2(u)^2
