# The chain with a noisy sensor on each node; all four closed-loop maps stay within a few hops.
param A = load("chain.csv")
param noise = 0.3
param hops = 2
param T = 10

state x[len(A)]
input u[len(A)]
output y[len(A)]
disturbance w[len(A)]
disturbance v[len(A)]

next(x) = A @ x + u + w
y = x + noise * v

horizon T fir
minimize h2(x, u)^2
constraint radius(x, u) <= hops
constraint radius(x, u, source = w) <= hops
