"""The Jacobian, the solvers, the step rule, the schedule of the rate, and averaging."""
