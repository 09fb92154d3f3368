"""The flexdepot controller: engine, control core, adapters and commands."""
