# A time-invariant controller for an unstable rod.
# Three heaters cannot end a response exactly, so `tail` bounds what is left, and the small-gain theorem does the rest.
param growth = 15
param R = 1e-4
param left = 0.2
param T = 15

domain z in [0, 1]
def spot(s) = exp(-(s / 0.07)^2)

sites heaters = [0.25, 0.5, 0.75]
sites sparks = [0.3, 0.6]

state x(z)
input u at heaters
disturbance w at sparks

diff(x, t) = diff(x, z, 2) + growth * x +
             sum(spot(z - c) * u[c] for c in heaters) +
             sum(100 * spot(z - c) * w[c] for c in sparks)
boundary: x = 0

step 0.01
horizon T fir
minimize h2(x)^2 + R * h2(u)^2
constraint tail(x) <= left
