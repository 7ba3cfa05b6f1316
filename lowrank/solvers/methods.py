"""The checks on a `method` that the caller forces, which are the same for every solver."""

from collections.abc import Collection, Mapping

from lowrank.errors import InputError


def require_known_method(method: object, names: Collection[str]) -> None:
    """Refuse a `method` that is neither "auto" nor one of `names`."""
    choices = list(dict.fromkeys(["auto", *names]))
    if not isinstance(method, str) or method not in choices:
        raise InputError(f"unknown method {method!r}: choose one of {', '.join(choices)}")


def require_suitable_method(
    method: str, obstacles: Mapping[str, str | None], error: type[Exception] = InputError
) -> None:
    """Refuse a `method` that is unknown or cannot serve this problem, and name those that can. "auto" always passes.

    `obstacles` maps the name of each method to the reason why it cannot serve, such as "it needs a tensor train", or
    to None if it can. `error` is the class that is raised for a known method.
    """
    require_known_method(method, obstacles)
    obstacle = obstacles.get(method)
    if obstacle is None:
        return
    suitable = [name for name, reason in obstacles.items() if reason is None]
    advice = f"Methods that can: {', '.join(suitable)}" if suitable else "No other method can"
    raise error(f"method {method!r} cannot serve this problem: {obstacle}. {advice}")
