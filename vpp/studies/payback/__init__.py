"""Vatanparvar and Al Faruque's question: when has an aggregator that runs a microgrid earned its capital back?"""
