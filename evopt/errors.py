"""Every error and warning that evopt raises on purpose."""

from collections.abc import Hashable, Iterable, Mapping, Sequence


class EvoptError(Exception):
    """Root of evopt's errors."""


class InputError(EvoptError, ValueError):
    """An argument or a file cannot be used as given."""


class CoverageError(InputError):
    """A series leaves some slots without a value."""


class InfeasibleError(EvoptError):
    """The needs cannot all be met.

    `shortfall` maps each session involved to its missing kWh, and `slots` lists where they collide.
    """

    def __init__(
        self, message: str, shortfall: Mapping[Hashable, float] | None = None, slots: Sequence[Hashable] = ()
    ) -> None:
        super().__init__(message)
        self.shortfall = dict(shortfall or {})
        self.slots = list(slots)


class SolverError(EvoptError):
    """A solver is missing, does not apply, or did not reach an optimum."""


class NeedsSolver(SolverError):
    """The explicit route cannot be exact for what its argument names."""

    def __str__(self) -> str:
        return f"the explicit route cannot handle {self.args[0]}; use solver='auto' or name a solver"


class EvoptWarning(UserWarning):
    """Something worth knowing about a result that is still usable."""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Name the first few items and count the rest, so that a message stays one line."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
