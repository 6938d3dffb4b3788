"""All contact with torchsde's private names."""
