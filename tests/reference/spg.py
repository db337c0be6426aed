"""Projected gradient with one fixed, safe step."""


def minimize(gradient, project, x, step, iterations=5000):
    for _ in range(iterations):
        x = project(x - step * gradient(x))
    return x
