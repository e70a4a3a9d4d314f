"""What the second-order methods share: Hessians, the Newton system and step control."""
