# h2(u - r) mixes a state and an input, and so stops at the last step that has an input.
domain z in [0, 1]
state x(z), r
input u
disturbance w once
diff(x, t) = diff(x, z, 2)
diff(r, t) = w / 0.02
boundary at z = 0: x = 0
boundary at z = 1: x = u
step 0.02
horizon 25
minimize h2(x - r * z)^2 + 0.1 * h2(u - r)^2
