"""From a control to a path: steppers and engines."""
