"""Turns a scenario's file into a job."""
