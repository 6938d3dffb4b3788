"""What the compiling back ends share: a traced step, its backward pass, and their verification."""
