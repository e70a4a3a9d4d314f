"""The search for places, with any shapes, cases, limits and schedules."""
