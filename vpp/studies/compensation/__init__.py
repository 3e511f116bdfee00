"""Provost and Anjos's question: what can an aggregator that trades energy pay the owners of the batteries?"""
