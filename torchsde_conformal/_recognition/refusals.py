"""Why an equation is not one for our methods."""

_USE_THEIRS = 'Use one of torchsde\'s own methods, such as "srk" or "heun".'


def noise_on_position(column: int) -> ValueError:
    return ValueError(
        f"Column {column} of the state is a position, since its rate is linear in the velocities, "
        "but `g` puts noise on it. Our methods need noise on the velocities only. Make `g` zero "
        f"there, or {_USE_THEIRS.lower()}"
    )


def noise_depends_on_state(column: int) -> ValueError:
    return ValueError(
        f"The noise `g` on column {column} depends on the state. Our methods need additive noise, "
        f"which may depend on the time only. {_USE_THEIRS}"
    )


def first_order(column: int, has_noise: bool, was_position: bool) -> ValueError:
    cause = "its rate is not a linear map of other columns"
    if was_position:
        cause = "its rate looked like a linear map of the velocities, but is none along the run"
    elif has_noise:
        cause += ", and it has noise"
    return ValueError(
        f"The equation is of first order: no column is a position. For column {column}, {cause}. "
        f"Our methods need a position that moves as dx = M v dt. {_USE_THEIRS}"
    )
