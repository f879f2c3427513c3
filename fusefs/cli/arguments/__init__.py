"""Arguments that several commands take, and the images, trees and paths that they name."""
