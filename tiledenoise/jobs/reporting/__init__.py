"""What the user is told: progress, errors, reports and pages."""
