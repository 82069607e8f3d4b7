"""Where models, alarms and the state of the service go."""
