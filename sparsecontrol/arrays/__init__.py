"""Problems on arrays: losses and difference operators."""
