# Which of nine heaters are worth having? `group` charges for each one that is used at all.
param growth = 15
param price = 0.01
param T = 10

domain z in [0, 1]
def spot(s) = exp(-(s / 0.07)^2)

sites heaters = grid(9)
sites sparks = [0.3, 0.6]

state x(z)
input u at heaters
disturbance w at sparks once

diff(x, t) = diff(x, z, 2) + growth * x +
             sum(spot(z - c) * u[c] for c in heaters) +
             sum(100 * spot(z - c) * w[c] for c in sparks)
boundary: x = 0

step 0.01
horizon T
minimize h2(x)^2 + price * group(u)
