"""The Jacobian, the solvers, the step rule, cooling and averaging."""
