"""What a fit is placed among: the anatomy, the lesion, regions and templates."""
