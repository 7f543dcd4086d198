"""A training loop of one's own on amplitudes and derivatives: fit a state of D = 2 to one of D = 4, with PyTorch."""

import torch

import agpeps

model = agpeps.Hubbard(rows=2, cols=3, electrons=6, U=8.0)
teacher = agpeps.simple_update(model, D=4, start="neel", sweeps=30, tilt=60, backend="torch")
student = agpeps.simple_update(model, D=2, start="neel", sweeps=30, tilt=60, backend="torch")

configs = torch.as_tensor(agpeps.sample(student, model, samples=200, seed=1))
target_sign, target_log = teacher.log_amplitudes(configs)
target = target_sign * torch.exp(target_log - target_log.max())

parameters = student.parameters().clone()
optimiser = torch.optim.Adam([parameters], lr=0.01)
losses = []
for _ in range(30):
    student = student.with_parameters(parameters)
    sign, log_abs = student.log_amplitudes(configs)
    log_abs.requires_grad_()
    psi = sign * torch.exp(log_abs - log_abs.max())
    loss = 1 - (psi @ target) ** 2 / (psi @ psi) / (target @ target)
    loss.backward()
    parameters.grad = log_abs.grad @ student.log_derivatives(configs)  # the chain rule
    optimiser.step()
    losses.append(loss.item())

print(f"infidelity on the samples: from {losses[0]:.4f} to {losses[-1]:.4f}")
