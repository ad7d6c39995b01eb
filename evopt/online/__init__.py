"""Scheduling without hindsight: the paper's procedure, `Operator`, forecasts and plug-and-charge."""
