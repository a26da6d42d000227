"""Two wrappers that give any family more zeros: by a mixture, or by a model of their own."""
