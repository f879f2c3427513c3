"""Whole trees and their past: snapshots, branches, rollback, diff and clones."""
