# A beam whose input enters through the second derivative of a jump, which this basis loses.
param EI = 1
param cd = 0.001
domain z in [0, 1]
def chi(s) = 1 if s >= 0.2 and s <= 0.4 else 0
state y(z), v(z)
input u
disturbance w once
diff(y, t) = v
diff(v, t) = -diff(EI * diff(y, z, 2) + cd * diff(v, z, 2) - chi(z) * u, z, 2) + z * w
boundary at z = 0: y = 0
boundary at z = 0: diff(y, z) = 0
boundary at z = 1: EI * diff(y, z, 2) + cd * diff(v, z, 2) = 0
boundary at z = 1: EI * diff(y, z, 3) + cd * diff(v, z, 3) = 0
step 0.05
horizon 30
minimize h2(diff(y, z, 2), v)^2 + 0.1 * h2(u)^2
basis legendre(modes = 64)
tolerance 0.05
