"""The benchmark problems: one simulator and LightningDataModule a file."""
