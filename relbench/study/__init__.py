"""Repeated trials: their plan, execution, storage and judgement."""
