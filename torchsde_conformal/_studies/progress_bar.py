"""Showing how far a study has come."""

from tqdm.auto import tqdm

from .team import Team


def progress_bar(team: Team, description: str, total: int | None = None, initial: int = 0) -> tqdm:
    """Shown by the first worker, on a terminal, once the work has taken a second."""
    return tqdm(
        desc=description,
        total=total,
        initial=initial,
        unit="step",
        delay=1.0,
        leave=False,
        disable=None if team.rank == 0 else True,
    )
