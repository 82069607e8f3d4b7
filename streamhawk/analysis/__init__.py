"""What a model says about a stream: residuals, alarms and forecasts."""
