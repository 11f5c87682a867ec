# A damped beam, whose end conditions mix the deflection and the velocity.
param EI = 1
param cd = 0.001
domain z in [0, 1]
def chi(s) = exp(-((s - 0.3) / 0.1)^2)
state y(z), v(z)
input u
disturbance w once
diff(y, t) = v
diff(v, t) = -diff(EI * diff(y, z, 2) + cd * diff(v, z, 2), z, 2) + chi(z) * u + z * w
boundary at z = 0: y = 0
boundary at z = 0: diff(y, z) = 0
boundary at z = 1: EI * diff(y, z, 2) + cd * diff(v, z, 2) = 0
boundary at z = 1: EI * diff(y, z, 3) + cd * diff(v, z, 3) = 0
step 0.05
horizon 30
minimize h2(diff(y, z, 2), v)^2 + 0.1 * h2(u)^2
