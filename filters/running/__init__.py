"""Stages at work on a signal: phase, edges, gaps and streaming, written once for all back ends."""
