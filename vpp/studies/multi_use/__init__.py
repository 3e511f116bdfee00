"""Hu, Wang and Gooi's question: what does storage earn when it sells several services on a rolling horizon?"""
