"""From sessions to power: forecasts, dispatch over the model, and charger currents."""
