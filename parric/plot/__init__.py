"""Pictures of result files. They need matplotlib, but neither a display nor MPI."""
