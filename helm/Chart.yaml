apiVersion: v2
name: troughwatch
description: Finds receivers that have lost their vacuum in a parabolic-trough plant.
type: application
version: 0.4.0
appVersion: "0.4.0"
