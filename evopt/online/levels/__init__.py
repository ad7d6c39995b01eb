"""The plan behind `Operator.setpoints`, in which each charger gives 0, or a minimum plus whole steps."""
