"""The back ends, which take the steps of any stepper: eager, native and inductor."""
