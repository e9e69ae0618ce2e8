apiVersion: v2
name: tripcast
description: Predicts trip destinations on Kafka. Runs the workers, the dashboard and bridges.
type: application
version: 0.2.0
kubeVersion: ">=1.27.0-0"
