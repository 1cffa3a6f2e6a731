"""Encryption and authentication under a secret that the whole group shares.

The secret only protects the handshake (`peers`), in which each side sends random keys of its
own: one for this peer, and one for its broadcasts. Traffic is sealed under those keys with a
counter as the nonce, and a sliding window refuses replays (`ciphers`).
"""
