"""Whole trees and their past: snapshots, branches, merges, forks, restore and purge."""
