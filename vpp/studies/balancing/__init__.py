"""The balancing paper's question: does a home battery pay for local use alone, or only with balancing bids?"""
