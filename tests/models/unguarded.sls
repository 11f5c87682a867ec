# As many channels as states, but only node 0 is disturbed, so the maps alone leave the loop unstable.
param n = 6
param A = 1.1 * eye(n) + 0.1 * (diag(ones(n - 1), 1) + diag(ones(n - 1), -1))
param G = diag([1, 0, 0, 0, 0, 0])
state x[n]
input u[n]
disturbance w[n]
next(x) = A @ x + u + G @ w
horizon 5 fir
minimize h2(x, u)^2
constraint radius(x, u) <= 2
