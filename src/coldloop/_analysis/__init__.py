"""Which input should control which output: first-order models from data, and their relative gain array."""
