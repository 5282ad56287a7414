"""Systems as users state them, and their dynamics as the methods evaluate them."""
