"""What a comparison stores in its folder, and how a stopped one resumes."""
