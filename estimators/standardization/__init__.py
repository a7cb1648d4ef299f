"""Standardized risks (Shinozaki and Matsuyama 2015)."""
