"""The sections of site.toml. `controller.site.settings` puts them together."""
