"""Cuts a solid into curved blocks that follow its boxes, prisms and balls exactly."""
