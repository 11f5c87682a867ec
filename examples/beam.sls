# A beam clamped at both ends, with its bending and kinetic energy as the cost.
param damping = 0.2
param R = 1e-4
param T = 40

domain z in [0, 1]
def spot(s) = exp(-(s / 0.08)^2)

sites shakers = [0.3, 0.7]

state q(z)
state p(z)
input u at shakers
disturbance w once

diff(q, t) = p
diff(p, t) = -diff(q, z, 4) - damping * p + sum(spot(z - c) * u[c] for c in shakers) + 100 * spot(z - 0.45) * w
boundary: q = 0
boundary: diff(q, z) = 0

step 0.01
horizon T
minimize h2(diff(q, z, 2))^2 + h2(p)^2 + R * h2(u)^2
