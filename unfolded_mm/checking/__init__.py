"""Checking an estimate against its data and the stated model, and naming what is wrong."""
