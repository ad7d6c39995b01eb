"""The explicit route with limits, demand charges, sell prices, feeders and V2G.

All of these are one flow problem, a `Network`, whose only costs are `Tiers` on the loads of its nodes.
Demand charges add caps to it: `charges` has `peak_search` find them, and `peak_prices` prove them optimal.
"""
