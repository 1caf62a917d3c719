"""The laboratory wing: from instruments' files to prepared measurements. It solves nothing."""
