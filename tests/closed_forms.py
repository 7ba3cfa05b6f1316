"""Problems with known solutions, for `mesh_errors`. Each function takes a `Setting`, and returns a `ClosedForm`."""

import math
from typing import NamedTuple

import numpy as np
from formulas import Formula, call, derivative, divergence, dot, evaluate, gradient, names, text
from graded_quadrature import Features

import ocp


class ClosedForm(NamedTuple):
    keywords: dict  # of the problem
    state: list  # pairs of a random factor and a shape, whose products add up to it; one input may be in the shapes
    features: Features = Features()
    is_affine: bool = True  # apart from the form of the factors
    is_smooth: bool = False  # so that the mesh's error may be very small
    target: Formula | None = None  # it is deterministic
    control_norm_squared: float = 0
    observed: Formula | int = 1  # the indicator of the objective's region


def _sines(coordinates, waves=(1, 1, 1)):
    return math.prod(call("sin", wave * math.pi * x) for x, wave in zip(coordinates, waves))


def _bubble(s):
    """A function that vanishes on the box's boundary, and is neither symmetric nor an eigenfunction."""
    tilt = call("exp", dot(s.rng.uniform(-1.5, 1.5, 3), s.coordinates))
    return tilt * _sines(s.coordinates, s.rng.permutation([s.choice(1, 1, 2), 1, 1]))


def _laplacian(s, formula):
    return divergence(gradient(formula, s.dimension))


def _equation(**coefficients):
    def written(value):
        return [written(each) for each in value] if isinstance(value, list) else text(value)

    return ocp.Equation(**{name: written(value) for name, value in coefficients.items() if value != 0})


def _dirichlet(value):
    return {"default": ocp.Dirichlet(text(value))}


def _far_side(s, axis):
    return text(s.coordinates[axis] > 1 - 1e-9)


def _box_integral(s, formula):
    """Over the axes that the formula has. The panels are fine enough for the kinks of a clipped control."""
    axes = [(name, side) for name, side in zip("xyz", s.sides) if name in names(formula)]
    panels = {1: 20_000, 2: 400, 3: 50}[len(axes)]
    nodes, weights = np.polynomial.legendre.leggauss(3)
    nodes = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    values = evaluate(formula, {name: side * x for (name, side), x in zip(axes, np.ix_(*[nodes] * len(axes)))})
    for _, side in axes:
        values = values @ np.tile(weights, panels) * side / (2 * panels)
    return float(values)


def modal_control(s):
    """The source and the target are sums of eigenfunctions, so the optimality system is a scalar one for each."""
    s.flatten()
    lowest = np.sum((np.pi / s.sides) ** 2)
    diffusion = s.diffusivity * s.factor("a", positive=True)
    reaction = s.diffusivity * lowest * s.log_uniform(0.1, 3) * s.factor("g", positive=True)
    load = s.factor("f")
    kind = s.choice("deterministic", "stochastic")
    tracks_mean = bool(s.laws) and s.rng.random() < 0.4
    relative_mu = s.log_uniform(1e-6, 1)
    mu = relative_mu * (2 * np.pi**2 / (s.diffusivity * lowest)) ** 2
    gamma = s.choice(0, s.log_uniform(0.1, 10))
    s.notes.insert(0, f"{kind} control of modes{', uncontrolled mean' * tracks_mean}, mu {relative_mu:.0e}")

    mean = s.expectation
    state, source, target, control_norm_squared = [], 0, 0, 0
    for waves, size in ([1, 1, 1], 1), (s.rng.permutation([s.choice(2, 3), 1, 1][: s.dimension]), 0.3):
        mode = _sines(s.coordinates, waves)
        stiffness = diffusion * sum((np.pi * wave / side) ** 2 for wave, side in zip(waves, s.sides)) + reaction
        f = s.amplitude * size * s.diffusivity * lowest * s.rng.uniform(0.5, 2) * load
        wanted = mean(f / stiffness) if tracks_mean else s.amplitude * size * s.rng.uniform(-2, 2)
        if kind == "stochastic":  # y − wanted + γ (y − E y) + μ·stiffness·u = 0 for each outcome
            divisor = 1 + gamma + mu * stiffness**2
            numerator = wanted + mu * stiffness * f
            y = (numerator + gamma * mean(numerator / divisor) / (1 - gamma * mean(1 / divisor))) / divisor
            u = stiffness * y - f
        else:
            slope = (1 + gamma) * mean(f / stiffness**2) - (gamma * mean(f / stiffness) + wanted) * mean(1 / stiffness)
            u = -slope / (mu + (1 + gamma) * mean(1 / stiffness**2) - gamma * mean(1 / stiffness) ** 2)
            y = (f + u) / stiffness
        state.append((y, mode))
        source += f * mode
        target += wanted * mode
        control_norm_squared += mean(u**2) * np.prod(s.sides / 2)
    keywords = {
        "equation": _equation(diffusion=diffusion, reaction=reaction, source=source),
        "objective": ocp.Objective(
            target="uncontrolled-mean" if tracks_mean else text(target), regularization=mu, risk_aversion=gamma
        ),
        "control": ocp.Control(kind=kind),
    }
    return ClosedForm(keywords, state, is_smooth=True, target=target, control_norm_squared=control_norm_squared)


def _adjoint_shape(s, place, decay):
    """The mean adjoint, up to a factor. `decay` is the square root of reaction / diffusion."""
    x, *across = s.coordinates
    if place == "boundary":  # it has no flux through the far side
        return call("sin", np.pi / 2 * x) * _sines(across) * (1 + across[0])
    if place == "observed half":  # it solves the homogeneous equation where nothing is observed
        rate = math.hypot(decay * s.length, np.pi * math.sqrt(len(across)))
        growing = call("exp", rate * (x - 1)) - call("exp", -rate * (x + 1))
        return (growing - 4 * (1 - math.exp(-2 * rate)) * (x > 0.5) * (x - 0.5) ** 2) * _sines(across)
    return _bubble(s)


def _manufactured_control(s, is_bounded):
    """The state and the mean adjoint are chosen, and the source and the target follow.

    The operator is a·A for a random factor a. So A* E[p] = E[(y − target + γ (y − E y)) / a], which a deterministic
    target can meet.
    """
    place = s.choice("field", "field", "controlled half", "observed half", "boundary", "actuators")
    if "half" in place:
        s.fit_midplanes()
    x = s.coordinates[0]
    rate = s.diffusivity / s.length**2
    reaction = s.choice(0, rate * s.log_uniform(1, 30))
    has_wind = place not in ("boundary", "observed half") and s.rng.random() < 0.5
    wind = list(rate * s.length * s.rng.uniform(-15, 15, s.dimension)) if has_wind else []
    relative_mu = s.log_uniform(1e-6, 1)
    gamma = s.choice(0, s.log_uniform(0.1, 10))
    s.notes.append(f"{'bounded ' * is_bounded}control, {place}{', wind' * has_wind}, mu {relative_mu:.0e}")

    def operator(v, direction=1):
        return -s.diffusivity * _laplacian(s, v) + direction * dot(wind, gradient(v, s.dimension)) + reaction * v

    a = s.factor("a", positive=True)
    loads = [(s.factor("f"), s.amplitude * _bubble(s)), (s.factor("g"), 0.3 * s.amplitude * _bubble(s))]
    state = [(factor / a, shape) for factor, shape in loads]
    source = sum(factor * operator(shape) for factor, shape in loads)

    # The unconstrained control −E[p] / μ has about the size that such a state needs.
    unit = rate * s.length if place == "boundary" else rate
    size = s.amplitude * unit * (3 if place == "boundary" else 20) * s.log_uniform(0.3, 3)
    mu = relative_mu / unit**2 * (s.length if place == "boundary" else 1)
    free = size * _adjoint_shape(s, place, math.sqrt(reaction / s.diffusivity))
    adjoint = -mu * free
    keywords, control = {}, {}
    if place == "actuators":
        volume = s.length**s.dimension
        mu *= volume
        centres = s.rng.uniform(0.2, 0.8, (s.choice(2, 3), s.dimension))
        shapes = [call("exp", -sum((t - c) ** 2 for t, c in zip(s.coordinates, at)) / 0.2**2) * 5 for at in centres]
        amplitudes = np.array([_box_integral(s, shape * free) / volume for shape in shapes])
        if is_bounded:
            bound = np.abs(amplitudes).max() * s.rng.uniform(0.4, 0.9)
            control = {"lower": -bound, "upper": bound}
            amplitudes = amplitudes.clip(-bound, bound)
        control["actuators"] = {f"u{k}": text(shape) for k, shape in enumerate(shapes)}
        source -= dot(amplitudes, shapes)
        norm_squared = amplitudes @ amplitudes
    else:
        acts = x < 0.5 if place == "controlled half" else 1
        across = s.coordinates[1:]
        u = size * _sines(across) * (1 + across[0]) if place == "boundary" else free
        if is_bounded:
            probes = s.rng.random((s.dimension, 2000)) * s.sides[:, None]
            values = evaluate(acts * u, dict(zip("xyz", probes)))
            bound = np.abs(values).max() * s.rng.uniform(0.3, 0.85)
            control = {"lower": s.choice(-bound, -0.3 * bound, 0.2 * bound), "upper": bound}
            u = call("min", call("max", u, control["lower"]), bound)
        norm_squared = _box_integral(s, acts * u**2)
        if place == "boundary":
            flux = sum(factor * s.diffusivity * derivative(shape, "x") for factor, shape in loads)
            keywords["boundaries"] = {"far": _far_side(s, 0)}
            keywords["boundary"] = {"far": ocp.Neumann(text(flux - u))} | _dirichlet(0)
            control["boundary"] = "far"
        else:
            source -= acts * u
        if place == "controlled half":
            keywords["regions"] = {"near": text(acts)}
            control["region"] = "near"

    mean = s.expectation
    driven = sum(((1 + gamma) * mean(c / a) - gamma * mean(c) * mean(1 / a)) * shape for c, shape in state)
    target = (driven - operator(adjoint, -1)) / mean(1 / a)
    observed, region = 1, None
    if place == "observed half":
        observed, region = x > 0.5, "far"
        keywords["regions"] = {region: text(observed)}
    keywords |= {
        "equation": _equation(
            diffusion=a * s.diffusivity, velocity=[a * b for b in wind] or 0, reaction=a * reaction, source=source
        ),
        "objective": ocp.Objective(target=text(target), regularization=mu, risk_aversion=gamma, region=region),
        "control": ocp.Control(**control),
    }
    return ClosedForm(
        keywords, state, is_smooth=True, target=target, control_norm_squared=norm_squared, observed=observed
    )


def free_control(s):
    return modal_control(s) if s.rng.random() < 0.5 else _manufactured_control(s, is_bounded=False)


def bounded_control(s):
    return _manufactured_control(s, is_bounded=True)


def layer(s, thickness=None):
    """Eriksson and Johnson's outflow layer, or the two layers of a reaction, by separation of variables."""
    x, *across = s.coordinates
    mode = s.amplitude * _sines(across)
    eigenvalue = len(across) * np.pi**2
    is_outflow = s.rng.random() < 0.6
    thickness = thickness or s.log_uniform(1e-5 if is_outflow else 1e-4, 1e-1)
    s.notes.append(f"{'outflow' if is_outflow else 'reaction'} layer {thickness:.0e}")
    epsilon = (thickness if is_outflow else thickness**2) * s.factor("a", positive=True)
    load = s.factor("f")
    diffusion = s.diffusivity * epsilon
    depths = thickness * 3.0 ** np.arange(-2, 6)  # from the thinnest layer of a lognormal ε to beyond its thickest
    if is_outflow:
        root = 1 + (1 + 4 * eigenvalue * epsilon**2) ** 0.5
        fast = root / (2 * epsilon)
        slow = -2 * eigenvalue * epsilon / root
        profile = (call("exp", slow * x) - call("exp", slow + fast * (x - 1))) / (1 - call("exp", slow - fast))
        wind = [s.diffusivity / s.length] + [0] * len(across)
        keywords = {
            "equation": _equation(diffusion=diffusion, velocity=wind),
            "boundary": _dirichlet(load * mode * (x < 0.5)),
        }
        levels = 1 - depths
    else:
        rate = (1 / epsilon + eigenvalue) ** 0.5
        layers = (call("exp", -rate * x) + call("exp", rate * (x - 1))) / (1 + call("exp", -rate))
        profile = (1 - layers) / (1 + eigenvalue * epsilon)
        reaction = s.diffusivity / s.length**2
        keywords = {"equation": _equation(diffusion=diffusion, reaction=reaction, source=reaction * load * mode)}
        levels = np.concatenate([depths[depths < 0.5], 1 - depths[depths < 0.5]])
    return ClosedForm(keywords, [(load, mode * profile)], Features([(np.eye(s.dimension)[0], s.length * levels)]))


def _radial_power(x, y, exponent):
    """Its gradient is finite at the origin, as a quadrature point of a tetrahedron may lie on an edge."""
    return (x**2 + y**2 + 1e-100) ** (exponent / 2)


def _around_singularity(s, singular, conductivity=1):
    """Boundary values excite the `singular` solution of the homogeneous equation, and a source a cut-off copy of it."""
    s.start = -1
    s.fit_midplanes()
    cutoff = math.prod(1 - x**2 for x in s.coordinates)
    slopes = dot(gradient(cutoff, s.dimension), gradient(singular, s.dimension))
    a = s.factor("a", positive=True)
    load = s.amplitude * s.factor("f")
    data = s.amplitude * s.log_uniform(0.1, 2) * s.factor("g")
    harmonic = singular * (1 + 0.5 * s.coordinates[2] if s.dimension == 3 else 1)
    diffusion = s.diffusivity * conductivity
    source = -load * diffusion * (singular * _laplacian(s, cutoff) + 2 * slopes)
    keywords = {"equation": _equation(diffusion=a * diffusion, source=source), "boundary": _dirichlet(data * harmonic)}
    features = Features(distance=np.hypot, bisections=16 if s.dimension == 2 else 6)
    return ClosedForm(keywords, [(load / a, cutoff * singular), (data, harmonic)], features)


def corner(s):
    s.shape = s.choice("L-shape", "slit")
    s.notes.append(s.shape)
    x, y = s.coordinates[:2]
    # The angle counts from the line of symmetry.
    exponent, angle = (1 / 2, call("atan2", y, x)) if s.shape == "slit" else (2 / 3, call("atan2", y - x, x + y))
    return _around_singularity(s, _radial_power(x, y, exponent) * call("cos", exponent * angle))


def cross_point(s, contrast=None):
    """Kellogg's checkerboard. The contrast stops at 160, where the solution is already as rough as r^0.1."""
    contrast = contrast or s.log_uniform(2, 160)
    s.notes.append(f"cross point, contrast {contrast:.3g}")
    x, y = s.coordinates[:2]
    exponent = 4 / np.pi * math.atan(contrast**-0.5)
    angle = exponent * (call("atan2", call("abs", y), call("abs", x)) - np.pi / 4)
    high = x * y > 0
    in_high = call("sign", x) * call("cos", angle)
    in_low = math.sqrt(contrast) * call("sign", y) * call("sin", angle)
    singular = _radial_power(x, y, exponent) * (high * in_high + (1 - high) * in_low)
    return _around_singularity(s, singular, 1 + (contrast - 1) * high)


def interface(s, place, contrast=None):
    """If w vanishes on the interface, then w / conductivity is continuous and so is its flux."""
    contrast = contrast or s.log_uniform(2, 1e4)
    s.notes.append(f"jump {place}, contrast {contrast:.3g}")
    x, y = s.coordinates[:2]
    inner, outer = s.rng.permutation([1, contrast])
    a = s.factor("a", positive=True)
    is_common = s.rng.random() < 0.5
    inner_factor = a
    outer_factor = a if is_common else s.factor("g", positive=True)
    load = s.amplitude * s.factor("f")
    size = s.amplitude * s.choice(0, s.log_uniform(0.01, 1))  # of a part that boundary values drive
    if place == "on a circle":
        cx, cy = s.rng.uniform(0.42, 0.58, 2)
        radius = s.rng.uniform(0.12, 0.35)
        squared = (x - cx) ** 2 + (y - cy) ** 2
        level = squared - radius**2
        # The dipole of a cylinder in a uniform field.
        k_in, k_out = (inner, outer) if is_common else (inner * inner_factor, outer * outer_factor)
        dipole = (x - cx) * radius**2 / call("max", squared, radius**2)
        driven = [(size, x - cx), (size * (k_out - k_in) / (k_out + k_in), dipole)]
        features = Features(
            distance=lambda x, y: np.abs(np.hypot(x - cx * s.length, y - cy * s.length) - radius * s.length),
            bisections=8 if s.dimension == 2 else 4,
        )
    else:
        normal = np.eye(s.dimension)[0]
        if place == "oblique":
            normal = normal + s.rng.uniform(-1, 1, s.dimension) * (1 - normal)
        if place == "on mesh lines":
            s.fit_midplanes()
        offset = normal.sum() / 2 + (place != "on mesh lines") * s.rng.uniform(-0.25, 0.25)
        level = dot(normal, s.coordinates) - offset
        driven = [(size, normal[0] * y - normal[1] * x)]  # it has no flux through the interface
        features = Features([(normal, [offset * s.length])])
    inside = level < 0
    w = level * _bubble(s)
    diffusion = s.diffusivity * (inner * inside * inner_factor + outer * (1 - inside) * outer_factor)
    keywords = {
        "equation": _equation(diffusion=diffusion, source=-s.diffusivity * load * _laplacian(s, w)),
        "boundary": _dirichlet(sum(factor * shape for factor, shape in driven)),
    }
    state = [(load / (inner * inner_factor), inside * w), (load / (outer * outer_factor), (1 - inside) * w), *driven]
    return ClosedForm(keywords, state, features, is_affine=is_common or place != "on a circle")


def jump(s):
    place = s.choice("on mesh lines", "off mesh lines", "oblique", "on a circle", "cross point")
    return cross_point(s) if place == "cross point" else interface(s, place)


def smooth(s):
    """A varying tensor, a wind and a reaction, with a Robin condition on the far side in x, where the wind leaves."""
    s.flatten()
    x, y = s.coordinates[:2]
    rotation = np.linalg.qr(s.rng.normal(size=(s.dimension, s.dimension)))[0]
    anisotropy = s.choice(1, s.log_uniform(2, 100))
    matrix = rotation * np.geomspace(1, 1 / anisotropy, s.dimension) @ rotation.T
    field = s.diffusivity * (1 + s.rng.uniform(0, 0.6) * call("sin", 3 * x + 2 * y))
    tensor = [[entry * field for entry in row] for row in (matrix + matrix.T) / 2]
    peclet = s.choice(0, s.log_uniform(1, 300), s.log_uniform(1, 300))
    wind = [peclet * s.diffusivity / s.length * b for b in [1 + y, x - 0.3, 0.4][: s.dimension]]
    reaction = s.choice(0, s.diffusivity / s.length**2 * s.log_uniform(1, 100))
    transfer = s.diffusivity / s.length * s.choice(0, s.log_uniform(0.1, 100))
    is_affine = s.rng.random() < 0.6
    s.notes.append(f"smooth, anisotropy {anisotropy:.0f}, Peclet {peclet:.0f}")

    def flux(v):
        return [dot(row, gradient(v, s.dimension)) for row in tensor]

    def transport(v):
        return dot(wind, gradient(v, s.dimension)) + reaction * v

    a = s.factor("a", positive=True)
    load = s.amplitude * s.factor("f")
    shape = call("sin", s.rng.uniform(2, 6) * x) * _sines(s.coordinates[1:]) * call("exp", s.rng.uniform(-1, 1) * y)
    if is_affine:  # one factor scales the whole operator
        speed = a
        other = 0.3 * s.amplitude * s.factor("g")
        loads = [(load, shape), (other, _bubble(s))]
        state = [(factor / a, v) for factor, v in loads]
        source = sum(factor * (transport(v) - divergence(flux(v))) for factor, v in loads)
        robin = sum(factor * (flux(v)[0] + transfer * v) for factor, v in loads)
        values = 0
    else:
        speed = s.factor("g", positive=True)
        wave = call("cos", dot(s.rng.uniform(-4, 4, 3), s.coordinates) + 1)
        state = [(load / a, shape), (s.amplitude / (1 + speed), wave)]
        source = sum(factor * (speed * transport(v) - a * divergence(flux(v))) for factor, v in state)
        robin = sum(factor * a * (flux(v)[0] + transfer * v) for factor, v in state)
        values = state[1][0] * wave
    keywords = {
        "equation": _equation(
            diffusion=[[a * entry for entry in row] for row in tensor] if anisotropy > 1 else a * field,
            velocity=[speed * b for b in wind] if peclet else 0,
            reaction=speed * reaction,
            source=source,
        ),
        "boundaries": {"far": _far_side(s, 0)},
        "boundary": {"far": ocp.Robin(coefficient=text(a * transfer), value=text(robin))} | _dirichlet(values),
    }
    return ClosedForm(keywords, state, is_affine=is_affine, is_smooth=True)
