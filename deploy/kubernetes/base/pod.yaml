# What the coordinator's and the workers' pods have in common. The kind and the name here are not used.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # By default, each start would walk through all of the shared storage.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: sla2
          env:
            - name: HF_HOME
              value: /storage/huggingface
          # The coordinator checks a job's remote inputs, and workers fetch them.
          envFrom:
            - secretRef:
                name: sla2-huggingface
                optional: true
            - secretRef:
                name: sla2-s3
                optional: true
          ports:
            - name: metrics
              containerPort: 9420
          # A scrape takes the program's main lock, so this sees a deadlock. It does not depend on any other pod.
          livenessProbe:
            httpGet:
              path: /metrics
              port: metrics
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: storage
              mountPath: /storage
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: storage
          persistentVolumeClaim:
            claimName: sla2-storage
        - name: tmp
          emptyDir: {}
