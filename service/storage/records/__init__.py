"""What people are told, and what they enter: alerts, inspections, work and surveys."""
