package embedded

// StartWithDisk is Start with another measure of free space.
var StartWithDisk = start
